"""Fit a real example and print its summary: ``python -m paneldyn``."""

import paneldyn as pdyn


def main() -> None:
    """Estimate an employment equation on Arellano and Bond's firms."""
    firms = pdyn.datasets.employment()
    model = pdyn.dfgmm("n ~ L.n + w + k", firms, entity="firm", time="year")
    print(model.fit().summary())


if __name__ == "__main__":
    main()
