"""ArviZ's plots whose names differ between its versions 0.23 and 1.x."""

import arviz as az

EARLY = az.__version__.startswith("0.")


def prior_predictive(data):
    """Draw ensembles from the prior, against the runs."""
    if EARLY:
        return az.plot_ppc(data, group="prior", observed=True, num_pp_samples=40, random_seed=0)
    return az.plot_ppc_dist(data, group="prior_predictive")


def loo_pit(data):
    """Draw each run's place within its leave-one-out prediction, which should be uniform."""
    return az.plot_loo_pit(data, y="y", ecdf=True) if EARLY else az.plot_loo_pit(data)


def prior_and_posterior(data, name):
    if EARLY:
        each = [data.prior, data.posterior]
        return az.plot_forest(
            each, model_names=["prior", "posterior"], var_names=name, combined=True
        )
    return az.plot_prior_posterior(data, var_names=name)
