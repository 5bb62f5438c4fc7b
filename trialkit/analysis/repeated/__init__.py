"""An outcome measured at several visits: the mixed model, and imputation from it."""
