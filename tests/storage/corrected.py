"""The figures that old files compute on demand, and that their release got wrong."""

# Each figure, as `every_figure` names it, with the reason that it differs today.
CORRECTED = {
    "f_test(0)": "with clusters, the denominator has their number less one degrees of freedom",
}
