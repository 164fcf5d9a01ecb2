# Writes the files beside it, as R 4.2.2 and haven 2.5.1 did: Rscript write.R
plain <- data.frame(
  id = c("a", "b", "c"), site = c("S\u00e3o Paulo", "NA", "NA"), cause = c("TB", "Stroke", NA),
  fever = c(FALSE, TRUE, NA), cough = c("y", "n", "n")
)
with_fever <- function(fever) { frame <- plain; frame$fever <- fever; frame }
codes <- c(yes = 0, no = 1)

haven <- tibble::as_tibble(with_fever(haven::labelled(c(1, 0, NA), codes)))
haven$cause <- haven::labelled(c(2L, 1L, NA), c(Stroke = 1L, TB = 2L))
text_codes <- with_fever(haven::labelled(c("1", "0", NA), c(yes = "0", no = "1")))
tagged <- with_fever(haven::labelled(c(1, 0, haven::tagged_na("a")), c(codes, unsure = haven::tagged_na("a"))))
spss <- with_fever(haven::labelled_spss(c(1, 0, 9), c(codes, "not asked" = 9), na_values = 9))
spss_range <- with_fever(haven::labelled_spss(c(1, 0, 97), codes, na_range = c(90, 99)))
sjlabelled <- with_fever(structure(c(1, 0, NA), labels = codes))
read_spss <- with_fever(structure(c(1, 0, NA), value.labels = codes))
read_dta <- structure(with_fever(c(1L, 0L, NA)), val.labels = c("", "", "", "yn", ""), label.table = list(yn = codes))
factors <- as.data.frame(lapply(with_fever(c("no", "yes", NA)), factor))
data_table <- data.table::as.data.table(plain)
row_names <- data.frame(plain[-1], row.names = plain$id)
latin1 <- transform(plain, site = iconv(site, "UTF-8", "latin1"))

twice <- cbind(plain, fever = c(1, 0, 1))
nested <- plain; nested$visits <- list(1:2, NULL, "x"); nested$scores <- matrix(1:6, 3)
long_ids <- plain; long_ids$id <- bit64::as.integer64(c("9007199254740993", "2", "3"))
helper <- function(x) x + 1
save(list = ls(), file = "workspace.RData", compress = "bzip2", compression_level = 1)

saveRDS(haven, "ascii.rds", ascii = TRUE, compress = FALSE)
save(haven, file = "ascii.RData", ascii = TRUE)
saveRDS(haven, "version_2.rds", version = 2, compress = "xz")
writeBin(serialize(haven, NULL, xdr = FALSE), "native.rds")
haven::write_dta(haven, "haven.dta")
