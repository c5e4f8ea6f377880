# Writes plm's mean group estimates and CD tests, which the tests compare with. From the root:
#     Rscript scripts/mean_group.R
suppressMessages(library(plm))

grunfeld <- read.csv("tests/data/grunfeld.csv")
produc <- read.csv("tests/data/produc.csv")
employment <- read.csv("paneldyn/datasets/employment.csv")
# The tests cut the same rows.
late <- with(grunfeld, (firm <= 3 & year < 1935 + firm) | (firm >= 9 & year > 1952))
holes <- with(grunfeld, (7 * firm + year) %% 11 == 0)
panels <- list(
  grunfeld = pdata.frame(grunfeld, c("firm", "year")),
  unbalanced = pdata.frame(grunfeld[!late, ], c("firm", "year")),
  gaps = pdata.frame(grunfeld[!holes, ], c("firm", "year")),
  produc = pdata.frame(produc, c("state", "year")),
  employment = pdata.frame(employment, c("firm", "year"))
)

rows <- list()
record <- function(case, data, formula, figure, values) {
  name <- if (is.null(names(values))) "" else names(values)
  value <- sprintf("%.14g", values)
  rows[[length(rows) + 1]] <<- data.frame(case, data, formula, figure, name, value)
}
# Our spelling of a formula in plm's, and of plm's names in ours.
in_r <- function(text) as.formula(gsub("L\\.(\\w+)", "lag(\\1)", gsub("np.", "", text, fixed = TRUE)))
in_ours <- function(values) {
  name <- gsub("log(", "np.log(", gsub("lag\\((\\w+)\\)", "L.\\1", names(values)), fixed = TRUE)
  name <- sub("^trend$", "EntityTrends", sub("(Intercept)", "Intercept", name, fixed = TRUE))
  setNames(values, name)[!grepl("\\.bar$", name)]
}
record_cd <- function(case, data, formula, ...) {
  tests <- c(stat = "cd", mean_rho = "rho", mean_abs_rho = "absrho")
  record(case, data, formula, "cd", sapply(tests, function(x) unname(pcdtest(..., test = x)$statistic)))
}
record_pmg <- function(case, data, formula, ...) {
  fit <- pmg(in_r(formula), panels[[data]], ...)
  record(case, data, formula, "params", in_ours(coef(fit)))
  record(case, data, formula, "bse", in_ours(setNames(sqrt(diag(vcov(fit))), names(coef(fit)))))
  record(case, data, formula, "first_entity", in_ours(setNames(fit$indcoef[, 1], names(coef(fit)))))
  record(case, data, formula, "nobs", length(residuals(fit)))
}

dynamic <- "inv ~ L.inv + value + capital"
static <- "inv ~ value + capital"
output <- "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp"
for (data in c("grunfeld", "unbalanced", "gaps")) {
  record_pmg("mg", data, dynamic)
  record_pmg("cce", data, dynamic, model = "cmg")
  record_cd("cd_mg", data, static, in_r(static), panels[[data]])
  record_cd("cd_variable", data, "inv", panels[[data]]$inv)
}
record_pmg("mg", "produc", output)
record_pmg("cce", "produc", output, model = "cmg")
record_pmg("trend", "grunfeld", static, trend = TRUE)
record_cd("cd_mg", "produc", output, in_r(output), panels$produc)

fit <- pcce(in_r(output), panels$produc, model = "mg")
record("pcce", "produc", output, "params", in_ours(coef(fit)))
record("pcce", "produc", output, "bse", in_ours(sqrt(diag(vcov(fit)))))
record_cd("cd_cce", "produc", output, fit)

# The augmented mean group, from plm's first differences and its mean group.
record_amg <- function(data) {
  panel <- panels[[data]]
  years <- sort(unique(as.numeric(as.character(panel$year))))
  changes <- na.omit(data.frame(
    inv = as.numeric(diff(panel$inv)), value = as.numeric(diff(panel$value)),
    capital = as.numeric(diff(panel$capital)), year = as.character(panel$year)
  ))
  effects <- coef(lm(inv ~ 0 + value + capital + year, changes))[paste0("year", years[-1])]
  panel$CommonProcess <- c(0, cumsum(effects))[match(panel$year, years)]
  panel$EntityTrends <- match(panel$year, years)
  panel$net <- panel$inv - panel$CommonProcess
  stages <- list(
    amg = inv ~ value + capital + CommonProcess,
    amg_trend = inv ~ value + capital + CommonProcess + EntityTrends,
    amg_imposed = net ~ value + capital
  )
  for (case in names(stages)) {
    fit <- pmg(stages[[case]], panel)
    record(case, data, static, "params", in_ours(coef(fit)))
    record(case, data, static, "bse", in_ours(setNames(sqrt(diag(vcov(fit))), names(coef(fit)))))
  }
}
for (data in c("grunfeld", "unbalanced", "gaps")) {
  record_amg(data)
  errors <- pvcm(in_r(static), panels[[data]], model = "within")$std.error
  record("entity_bse", data, static, "first_entity", in_ours(unlist(errors[1, ])))
}

labour <- "np.log(emp) ~ np.log(wage) + np.log(capital)"
record_cd("cd_within", "employment", labour, plm(in_r(labour), panels$employment))

path <- "tests/data/mean_group.csv"
writeLines(sprintf("# %s, plm %s: scripts/mean_group.R", R.version.string, packageVersion("plm")), path)
suppressWarnings(write.table(do.call(rbind, rows), path, TRUE, FALSE, ",", row.names = FALSE))
