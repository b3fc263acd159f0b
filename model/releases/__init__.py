"""Key releases: infer when each key came up under the pedal, from the sounding notes."""
