"""The IOOS compliance-checker's verdict on a file, for CF-1.11, with no use of the network."""

import warnings
from functools import cache

import netCDF4
from compliance_checker.base import BaseCheck
from compliance_checker.cf.cf_1_11 import CF1_11Check
from compliance_checker.suite import CheckSuite


class OfflineCheck(CF1_11Check):
    def _find_cf_standard_name_table(self, ds):
        """Keep to the packaged table, whichever version a file names."""
        return False


@cache
def _suite():
    suite = CheckSuite()
    suite.checkers = {"cf:1.11": OfflineCheck}
    return suite


def _messages(result):
    if result.value[0] < result.value[1]:
        yield from (f"{result.name}: {message}" for message in result.msgs or ["failed"])
        for child in result.children or ():
            yield from _messages(child)


def cf_errors(path, priority=BaseCheck.HIGH):
    """What the checker lists under "Errors", and any check that it could not finish."""
    with warnings.catch_warnings(), netCDF4.Dataset(path) as dataset:
        warnings.simplefilter("ignore")
        results, crashes = _suite().run_all(dataset, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    errors = [message for result in results if result.weight >= priority for message in _messages(result)]
    return errors + [f"{check} could not run: {error!r}" for check, (error, _) in crashes.items()]


def assert_cf(path):
    errors = cf_errors(path)
    assert not errors, f"{path} is not valid CF-1.11:\n" + "\n".join(errors)
