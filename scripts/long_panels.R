# Writes plm's pooled CCE, CS-ARDL and unit root tests, which the tests compare with. From the root:
#     Rscript scripts/long_panels.R
suppressMessages(library(plm))

produc <- read.csv("tests/data/produc.csv")
produc[c("y", "k", "n")] <- log(produc[c("gsp", "pc", "emp")])
grunfeld <- read.csv("tests/data/grunfeld.csv")
# Firms that start late or end early. The tests cut the same rows.
late <- with(grunfeld, (firm <= 3 & year < 1935 + firm) | (firm >= 9 & year > 1952))
panels <- list(
  produc = pdata.frame(produc, c("state", "year")),
  grunfeld = pdata.frame(grunfeld, c("firm", "year")),
  unbalanced = pdata.frame(grunfeld[!late, ], c("firm", "year"))
)

rows <- list()
record <- function(case, data, formula, figure, values, trend = "", lags = "") {
  name <- if (is.null(names(values))) "" else gsub("lag\\((\\w+)\\)", "L.\\1", names(values))
  value <- sprintf("%.14g", values)
  rows[[length(rows) + 1]] <<- data.frame(case, data, formula, trend, lags, figure, name, value)
}
in_r <- function(text) as.formula(gsub("L\\.(\\w+)", "lag(\\1)", text))

models <- list(
  produc = "y ~ k + n + unemp",
  grunfeld = "inv ~ L.inv + value + capital",
  unbalanced = "inv ~ value + capital"
)
for (data in names(models)) {
  fit <- pcce(in_r(models[[data]]), panels[[data]], model = "p")
  # plm multiplies the errors by the mean over the least number of rows.
  counts <- table(index(fit)[[1]])
  record("pooled_cce", data, models[[data]], "params", coef(fit))
  record("pooled_cce", data, models[[data]], "bse", sqrt(diag(vcov(fit))) * min(counts) / mean(counts))
}

# CS-ARDL is the mean group with the averages and their lags among the regressors.
averaged <- panels$produc
averaged$ybar <- Between(averaged$y, effect = "time")
averaged$nbar <- Between(averaged$n, effect = "time")
fit <- pmg(y ~ lag(y) + n + lag(n) + lag(ybar, 0:2) + lag(nbar, 0:2), averaged)
ratios <- (fit$indcoef[3, ] + fit$indcoef[4, ]) / (1 - fit$indcoef[2, ])
record("cs_ardl", "produc", "y ~ L.y + n + L.n", "params", coef(fit)[2:4])
record("cs_ardl", "produc", "y ~ L.y + n + L.n", "long_run",
       c(estimate = mean(ratios), std_error = sd(ratios) / sqrt(length(ratios))))

exo <- c(c = "intercept", ct = "trend")
fisher <- c(P = "madwu", Z = "invnormal", Pm = "Pm", L = "logit")
for (trend in names(exo)) {
  for (data in names(panels)) {
    column <- if (data == "produc") "unemp" else "value"
    series <- panels[[data]][[column]]
    statistic <- function(test, lags) {
      found <- purtest(series, test = test, exo = exo[[trend]], lags = lags, pmax = 2, dfcor = TRUE,
                       p.approx = "MacKinnon1994")
      unname(found$statistic$statistic)
    }
    for (lags in 0:2) record("ips", data, column, "stat", c(W = statistic("ips", lags)), trend, lags)
    record("ips", data, column, "stat", c(W = statistic("ips", "AIC")), trend, "aic")
    record("fisher", data, column, "stat", sapply(fisher, statistic, lags = 1), trend, 1)
    if (data == "unbalanced") next
    # plm's adjustment of LLC differs, so only what precedes it is compared.
    llc <- purtest(series, test = "levinlin", exo = exo[[trend]], lags = 1)
    pooled <- function(name) unlist(lapply(llc$idres, function(entity) entity$resid[[name]]))
    fit <- lm(pooled("resid.diff") ~ pooled("resid.level") - 1)
    record("llc", data, column, "stat", c(delta = unname(coef(fit))), trend, 1)
    cips <- suppressWarnings(cipstest(series, lags = 1, type = c(c = "drift", ct = "trend")[[trend]],
                                      truncated = TRUE))
    record("cips", data, column, "stat", c(CIPS = unname(cips$statistic)), trend, 1)
  }
}

path <- "tests/data/long_panels.csv"
writeLines(sprintf("# %s, plm %s: scripts/long_panels.R", R.version.string, packageVersion("plm")), path)
suppressWarnings(write.table(do.call(rbind, rows), path, TRUE, FALSE, ",", row.names = FALSE))
