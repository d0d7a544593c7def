"""The compiled part of the scenario tree. Only `SCENARIO_KERNELS` imports these modules."""
