"""Fit a real example and print its summary: ``python -m paneldyn``."""

import paneldyn as pdyn


def main() -> None:
    """Estimate Okun's law on Munnell's US states, by double filter IV."""
    states = pdyn.datasets.munnell()
    formula = "UNEMP ~ L.UNEMP + growth + TimeEffects | iv(bod(growth, 1))"
    print(pdyn.dfiv(formula, states, entity="STATE", time="YR").fit().summary())


if __name__ == "__main__":
    main()
