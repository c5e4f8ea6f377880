"""The figures that old files compute on demand, and that their release got wrong."""

# Each figure, as `every_figure` names it, with the reason that it differs today. A key that
# starts with a file's name, as "trends: long_run(0)" does, concerns that file alone.
WITHOUT_FIRST_EFFECT = ("datetimes", "dfgmm", "dfiv")
_SINGULAR = ("difference_gmm", "forward_system_gmm", "given_ratio", "system_gmm", "zone")
_IN_LEVELS = ("fitted_values", "fittedvalues", "idiosyncratic", "resid", "resids", "predict(0)")
CORRECTED = {
    "portmanteau(0)": "the residuals are centred, so that the variables' origin does not matter",
    **{f"{file}: mmsc": "the covariance of the moments is singular" for file in _SINGULAR},
    **{
        f"{file}: {figure}": "the first date has no estimated time effect"
        for file in WITHOUT_FIRST_EFFECT
        for figure in _IN_LEVELS
    },
    "f_test(0)": "with clusters, the denominator has their number less one degrees of freedom",
    "jackknife: response(0)": "it follows from the coefficients that the table shows",
    "trends: long_run(0)": "the estimated dynamics are not stable, so there is no long run",
}
