# The simulated log likelihood of counts that are Poisson given a normal effect each.
#
#   boop run --bound mu=-1:3 --bound sigma=0.1:2:log -- Rscript examples/poisson.R

words <- strsplit(commandArgs(trailingOnly = TRUE), "=")
given <- setNames(as.numeric(sapply(words, `[`, 2)), sapply(words, `[`, 1))
set.seed(given[["seed"]])

counts <- c(0, 3, 1, 7, 2, 0, 4, 12, 1, 2, 5, 0, 3, 9, 1, 2, 6, 1, 0, 4)
batch <- 500
sums <- squares <- draws <- 0

repeat {  # boop ends this program once it has read enough.
  effects <- rnorm(length(counts) * batch, given[["mu"]], given[["sigma"]])
  weights <- matrix(dpois(counts, exp(effects)), nrow = length(counts))
  sums <- sums + rowSums(weights)
  squares <- squares + rowSums(weights^2)
  draws <- draws + batch

  # The log of a mean has about this variance, and is too low by half of it.
  variance <- sum(squares / sums^2 - 1 / draws)
  value <- sum(log(sums / draws)) + variance / 2
  cat(sprintf("boop: %.12g %.6g %.0f\n", value, sqrt(variance), draws))
  flush(stdout())
}
