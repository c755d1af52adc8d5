"""Released names."""

from ..._estimate.crops import crops_that_fit, survey_voxels
