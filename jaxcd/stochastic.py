"""Minimise an expectation along sample averages, and predict the noise in the answer."""

from jaxcd._stochastic.covariance import Covariance, covariance
from jaxcd._stochastic.minimize import Run, minimize
from jaxcd._stochastic.sizes import schedule

__all__ = ["Covariance", "Run", "covariance", "minimize", "schedule"]
