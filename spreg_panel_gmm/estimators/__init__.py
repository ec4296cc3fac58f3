"""One file per family: a recipe on the engine, its Base class and its public class."""
