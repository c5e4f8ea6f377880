# Writes the data sets that come from plm (Debian: r-cran-plm). Run from the project's root:
#     Rscript scripts/export_data.R
export <- function(name, path) {
  data(list = name, package = "plm", envir = environment())
  write.csv(get(name), path, row.names = FALSE, quote = FALSE)
}
export("EmplUK", "paneldyn/datasets/employment.csv")
export("Grunfeld", "tests/data/grunfeld.csv")
export("Produc", "tests/data/produc.csv")
