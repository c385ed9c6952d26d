def brief(ds):
    return ds.sp_theory.squeeze().to_series().head(20)
