"""Tables 1 and 2 of Tang, Bi and Qu (JASA 2020), for printing beside ours."""

_METHODS = ("vpl", "tr", "mpca", "hocpd", "cnn", "imtl_paper")


def _row(means: str, spreads: str = "") -> dict[str, str]:
    cells = means.split()
    if spreads:
        cells = [f"{mean} ({spread})" for mean, spread in zip(cells, spreads.split(), strict=True)]
    return dict(zip(_METHODS, cells, strict=True))


TABLE_1 = {
    "N=60": {
        "accuracy": _row(
            "0.593 0.573 0.598 0.731 0.714 0.858", "0.051 0.054 0.078 0.175 0.083 0.069"
        ),
        "sensitivity": _row(
            "0.000 0.415 0.443 0.526 0.379 0.687", "0.000 0.103 0.143 0.229 0.209 0.119"
        ),
        "specificity": _row(
            "1.000 0.674 0.691 0.915 0.955 0.985", "0.000 0.097 0.080 0.094 0.023 0.064"
        ),
    },
    "N=100": {
        "accuracy": _row(
            "0.608 0.603 0.634 0.808 0.884 0.941", "0.043 0.045 0.057 0.168 0.069 0.041"
        ),
        "sensitivity": _row(
            "0.001 0.453 0.490 0.682 0.774 0.878", "0.005 0.090 0.113 0.226 0.160 0.064"
        ),
        "specificity": _row(
            "0.998 0.697 0.728 0.931 0.985 0.993", "0.008 0.091 0.070 0.064 0.010 0.030"
        ),
    },
}

# From breast-cancer images that are not public.
TABLE_2 = {
    "accuracy": _row("0.681 0.656 0.766 0.803 0.871 0.921"),
    "sensitivity": _row("0.086 0.628 0.535 0.656 0.729 0.903"),
    "specificity": _row("0.962 0.671 0.875 0.878 0.928 0.925"),
}
