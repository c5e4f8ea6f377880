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
