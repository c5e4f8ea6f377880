# Writes the CR2 errors of clubSandwich, which the tests compare with. From the root:
#     Rscript scripts/club_sandwich.R
suppressMessages({
  library(AER)
  library(clubSandwich)
})

firms <- read.csv("paneldyn/datasets/employment.csv")
# The tests make the same columns.
firms <- transform(
  firms,
  n = log(emp), w = log(wage), k = log(capital), ys = log(output),
  size = 1 + firm %% 7,
  varying = 1 + (firm + year) %% 5,
  policy = as.numeric(firm %in% c(3, 40, 90) & year >= 1980),
  cell = (3 * firm + year) %% 11
)

rows <- list()
record <- function(estimator, formula, fit, cluster, weights = "") {
  name <- sub("factor\\(year\\)(\\d+)", "TimeEffects[\\1]", names(coef(fit)))
  name <- sub("(Intercept)", "Intercept", name, fixed = TRUE)
  kept <- !grepl("factor", name) & (estimator == "pooled" | name != "Intercept")
  # Under clusters of dates, paneldyn takes the errors of time effects from the entities.
  kept <- kept & !(cluster == "year" & grepl("TimeEffects", name))
  found <- coef_test(fit, "CR2", cluster = firms[[cluster]], coefs = names(coef(fit))[kept])
  rows[[length(rows) + 1]] <<- data.frame(
    estimator, formula, cluster, weights, name = name[kept],
    error = sprintf("%.12g", found$SE), df = sprintf("%.12g", found$df_Satt)
  )
}

two_way <- n ~ w + k + factor(year) + factor(firm)
for (cluster in c("firm", "sector", "cell")) {
  record("within", "n ~ w + k + TimeEffects", lm(two_way, firms), cluster)
}
for (cluster in c("firm", "sector")) {
  record("within", "n ~ w + k + TimeEffects", lm(two_way, firms, weights = size), cluster, "size")
}
record(
  "within", "n ~ policy + k + TimeEffects",
  lm(n ~ policy + k + factor(year) + factor(firm), firms), "firm"
)
record(
  "within", "n ~ w + k + C(size):TimeEffects",
  lm(n ~ w + k + factor(firm) + factor(100 * year + size), firms), "firm"
)
record(
  "within", "n ~ w + k | iv(ys + k)",
  ivreg(n ~ w + k + factor(firm) | ys + k + factor(firm), data = firms), "sector"
)
for (cluster in c("firm", "sector", "year")) {
  record("pooled", "n ~ w + k", lm(n ~ w + k, firms), cluster)
  record("pooled", "n ~ w + k", lm(n ~ w + k, firms, weights = varying), cluster, "varying")
}
record("pooled", "n ~ w + k + TimeEffects", lm(n ~ w + k + factor(year), firms), "sector")
record("pooled", "n ~ w + k | iv(ys + k)", ivreg(n ~ w + k | ys + k, data = firms), "firm")

write.csv(do.call(rbind, rows), "tests/data/club_sandwich.csv", row.names = FALSE)
