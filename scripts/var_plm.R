# Writes plm's Granger tests and GMM equations, which the tests compare with. From the root:
#     Rscript scripts/var_plm.R
suppressMessages(library(plm))

grunfeld <- read.csv("tests/data/grunfeld.csv")
produc <- read.csv("tests/data/produc.csv")
firms <- transform(read.csv("paneldyn/datasets/employment.csv"),
                   n = log(emp), w = log(wage), k = log(capital))
late <- with(grunfeld, (firm <= 3 & year < 1935 + firm) | (firm >= 9 & year > 1952))

lines <- character()
record <- function(name, values) {
  figures <- paste(sprintf("%.12g", values), collapse = ", ")
  lines <<- c(lines, sprintf('  "%s": [%s]', name, figures))
}

granger <- function(case, formula, data, order, tests) {
  for (test in tests) {
    found <- pgrangertest(formula, pdata.frame(data), order = order, test = test)
    record(paste(case, test), c(found$statistic, found$p.value))
  }
  record(paste(case, "wald"), found$indgranger$Chisq)
}
granger("grunfeld", inv ~ value, grunfeld, 1L, c("Wbar", "Zbar", "Ztilde"))
granger("unbalanced", inv ~ value, grunfeld[!late, ], 2L, c("Wbar", "Ztilde"))
granger("produc", gsp ~ unemp, produc, 2L, c("Wbar", "Zbar", "Ztilde"))

# The order with the least sum of the firms' criteria, on the rows that three lags leave.
for (criterion in c("AIC", "BIC")) {
  sums <- sapply(1:3, function(order) sum(sapply(split(grunfeld, grunfeld$firm), function(firm) {
    y <- embed(firm$inv, 4)
    x <- embed(firm$value, 4)
    get(criterion)(lm(y[, 1] ~ y[, 1 + 1:order] + x[, 1 + 1:order]))
  })))
  record(paste(criterion, "sums"), sums)
  granger(criterion, inv ~ value, grunfeld, which.min(sums), "Ztilde")
}

# Wooldridge's test, by pwfdtest, and as xtserial defines it: no intercepts, and N / (N - 1).
for (case in c("balanced", "unbalanced")) {
  data <- pdata.frame(if (case == "balanced") grunfeld else grunfeld[!late, ])
  for (null in c("fe", "fd")) {
    found <- pwfdtest(inv ~ value + capital, data = data, h0 = null)
    record(paste("pwfdtest", case, null), c(found$statistic, found$parameter[2], found$p.value))
  }
  changes <- na.omit(data.frame(index(data), y = as.numeric(diff(data$inv)),
                                v = as.numeric(diff(data$value)), k = as.numeric(diff(data$capital))))
  changes$e <- resid(lm(y ~ v + k - 1, changes))
  fit <- plm(e ~ lag(e) - 1, pdata.frame(changes), model = "pooling")
  by_firm <- vcovHC(fit, type = "HC0") * pdim(fit)$nT$n / (pdim(fit)$nT$n - 1)
  n_dates <- length(unique(index(fit)[[2]]))
  by_date <- vcovSCC(fit, type = "HC0", maxlag = 2) * n_dates / (n_dates - 1)
  record(paste("xtserial", case), c(coef(fit), sqrt(by_firm), sqrt(by_date)))
}

# One step of a panel VAR is one step of GMM in each equation.
for (effect in c("individual", "twoways")) {
  for (name in c("n", "w")) {
    formula <- paste(name, "~ lag(n, 1:2) + lag(w, 1:2) + k | lag(n, 2:4) + lag(w, 2:4)")
    fit <- pgmm(as.formula(formula), pdata.frame(firms), effect = effect, model = "onestep")
    record(paste(effect, name, "params"), coef(fit)[1:5])
    record(paste(effect, name, "errors"), sqrt(diag(vcovHC(fit)))[1:5])
  }
}

version <- sprintf('  "program": "plm %s"', packageVersion("plm"))
writeLines(c("{", paste(c(version, lines), collapse = ",\n"), "}"), "tests/data/var_plm.json")
