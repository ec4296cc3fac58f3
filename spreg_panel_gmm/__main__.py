"""A demonstration: fit the St Louis homicide panel and print the summary."""

from . import GM_Panel, datasets


def main() -> None:
    panel = datasets.load_st_louis()
    model = GM_Panel.from_formula(
        "HR ~ RDAC + PE", panel.data, panel.w, spat_impacts=True, name_ds="St Louis", name_w="queen"
    )
    print(model.summary)


if __name__ == "__main__":
    main()
