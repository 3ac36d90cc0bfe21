defaults:
  - paper
  - _self_

oracle:
  _target_: jaxel.simulation.Oracle
