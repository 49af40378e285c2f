"""Y0 and its error bar: noise, and the bias of the segments and of the network."""
