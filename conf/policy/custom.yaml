# policy=custom +policy.mine._target_=my_module.MyPolicy
{}
