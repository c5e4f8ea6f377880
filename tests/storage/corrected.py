"""The figures that old files compute on demand, and that their release got wrong."""

# Each figure, as `every_figure` names it, with the reason that it differs today. A key that
# starts with a file's name, as "trends: long_run(0)" does, concerns that file alone.
CORRECTED = {
    "f_test(0)": "with clusters, the denominator has their number less one degrees of freedom",
    "trends: long_run(0)": "the estimated dynamics are not stable, so there is no long run",
}
