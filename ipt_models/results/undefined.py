"""What statsmodels' results have and these do not, each with the reason and what to use."""

_LIKELIHOOD = (
    "A weighted moment condition has no likelihood, so there is no llf, AIC, BIC or "
    "likelihood-ratio test. Test nested models with wald_test() or wald_test_terms()."
)
_SQUARES = (
    "Sums of squares give wrong tests when weights are estimated, so there is no ssr, anova_lm or "
    "compare_f_test. Use wald_test_terms() or f_test()."
)
_INFLUENCE = (
    "Regression's outlier measures ignore the weights' own fit. Use influence for each row's "
    "effect on the estimates, and weights_summary()."
)
UNDEFINED = {
    **dict.fromkeys(
        [
            "llf",
            "llnull",
            "llr",
            "llr_pvalue",
            "aic",
            "bic_llf",
            "bic_deviance",
            "bic",
            "info_criteria",
            "prsquared",
            "pseudo_rsquared",
            "deviance",
            "null_deviance",
            "pearson_chi2",
            "compare_lr_test",
            "compare_lm_test",
        ],
        _LIKELIHOOD,
    ),
    **dict.fromkeys(
        [
            "ssr",
            "centered_tss",
            "uncentered_tss",
            "mse_model",
            "mse_resid",
            "mse_total",
            "compare_f_test",
        ],
        _SQUARES,
    ),
    **dict.fromkeys(
        ["get_influence", "outlier_test", "resid_pearson", "resid_deviance"], _INFLUENCE
    ),
    **{
        name.format(kind): f'Use get_robustcov_results("{kind}").{what}.'
        for kind in ("HC0", "HC1", "HC2", "HC3")
        for name, what in (("{}_se", "bse"), ("cov_{}", "cov_params()"))
    },
    **dict.fromkeys(
        ["rsquared", "rsquared_adj"],
        "R² is for least squares. To test the regressors, use fvalue and f_pvalue.",
    ),
    **dict.fromkeys(
        ["fvalue", "f_pvalue"], "The model has no coefficient but the intercept. See pvalues."
    ),
    **dict.fromkeys(["mu", "pred_table"], "Use fittedvalues or predict()."),
    "resid_response": "Use resid.",
    **dict.fromkeys(["converged", "mle_retvals"], "A fit that does not converge raises an error."),
    "condition_number": "The fit works in an orthonormal basis, and refuses collinear regressors.",
    "resid": (
        "This model describes no single row's number, so it has no residuals. See fittedvalues."
    ),
}
