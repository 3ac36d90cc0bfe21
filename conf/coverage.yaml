defaults:
  - coverage_schema
  - run
  - environment: paper
  - policy: paper
  - inference: paper
  - preset: paper
  - _self_
  - launcher: local

out: outputs/coverage
replicates: ${oc.select:preset.replicates,10000}
learning_seed: 0
true_value_points: ${preset.true_value_points}
seed: 0
sizes: ${preset.sizes}
levels: [0.90, 0.95]
methods:
  hpd:
    _target_: jaxel.studies.HPDMethod
    inference: ${inference}
  wilks:
    _target_: jaxel.studies.WilksMethod
