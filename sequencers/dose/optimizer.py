from mlcsim.dose_optimizer import optimize_dose  # noqa: F401
