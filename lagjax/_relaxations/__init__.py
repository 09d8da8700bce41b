"""The bounding methods, one to a module. `lagjax._methods` lists them."""
