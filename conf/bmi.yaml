defaults:
  - bmi_schema
  - run
  - inference: paper
  - preset: paper
  - _self_
  - launcher: local

out: outputs/bmi
replicates: 1   # nothing here is random
data: null      # bmiData.RData; null downloads it from `url`
cache: null     # the download's folder; null is jaxel-data in the user's cache folder
threshold: 2.6  # the median reduction in BMI
