# gstat's variogramST on daily PM10, at time lags 0 to 6 and its default classes of distance.
#
#   Rscript variogram_st.R DATA.csv OUT.csv
#
# DATA has the columns station, x, y, date and pm10, and may be gzipped. Prints the seconds that variogramST took.
suppressPackageStartupMessages({
  library(sp)
  library(spacetime)
  library(gstat)
})
paths <- commandArgs(trailingOnly = TRUE)
table <- read.csv(paths[1])
dates <- as.Date(table$date)
days <- seq(min(dates), max(dates), by = "day")
stations <- table[!duplicated(table$station), ]
values <- matrix(NA_real_, nrow(stations), length(days))
values[cbind(match(table$station, stations$station), match(dates, days))] <- table$pm10
field <- STFDF(SpatialPoints(as.matrix(stations[c("x", "y")])), days, data.frame(pm10 = as.vector(values)))

elapsed <- system.time(found <- variogramST(pm10 ~ 1, field, tlags = 0:6, progress = FALSE))[["elapsed"]]
write.csv(
  data.frame(
    time_lag = as.numeric(found$timelag), space_lag = found$spacelag,
    pairs = found$np, distance = found$dist, gamma = found$gamma
  ),
  paths[2],
  row.names = FALSE
)
cat(elapsed, "\n")
