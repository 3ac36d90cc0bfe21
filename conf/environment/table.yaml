# environment=table environment.table=FILE environment.label=COLUMN
_target_: jaxel.studies.table_bandit
table: ???
label: ???
ignore: []  # columns that are not features
epsilon: 0.2
training_share: 0.5
split_seed: 0
