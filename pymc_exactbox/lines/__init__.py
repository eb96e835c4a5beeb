"""The method of Lavine, Bray and Hodges (2015), for two variances."""
