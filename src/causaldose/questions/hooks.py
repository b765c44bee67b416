"""The built-in sections' registration, through the same hook as any plugin's."""

from causaldose.core.hooks import Factories, hookimpl
from causaldose.questions.calibration import CalibrationSection
from causaldose.questions.covariate_table import CovariatesSection
from causaldose.questions.dose_answers import BestDose, TargetDose
from causaldose.questions.dose_groups import DoseGroupsSection
from causaldose.questions.sensitivity.refits import SensitivitySection


@hookimpl
def causaldose_sections() -> Factories:
    return {
        "dose-groups": DoseGroupsSection,
        "covariates-by-dose": CovariatesSection,
        "target-dose": TargetDose,
        "best-dose": BestDose,
        "sensitivity": SensitivitySection,
        "calibration": CalibrationSection,
    }
