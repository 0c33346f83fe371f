"""Model selection: estimators of the quasi-marginal likelihood (QML), and the Hong-Preston criterion."""
