defaults:
  - paper
  - _self_

intercept: -5.0
