"""A demonstration: fit the St Louis homicide panel and print the summary."""

from . import GM_ErrorFE, datasets


def main() -> None:
    panel = datasets.load_st_louis()
    model = GM_ErrorFE.from_formula(
        "HR ~ RDAC + PE", panel.data, panel.w, name_ds="St Louis", name_w="queen"
    )
    print(model.summary)


if __name__ == "__main__":
    main()
