# environment=custom environment._target_=my_module.MyBandit +environment.my_key=1
_target_: ???
