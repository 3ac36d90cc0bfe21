defaults:
  - paper
  - _self_

method: exact
