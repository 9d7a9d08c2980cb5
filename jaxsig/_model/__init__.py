"""Network, demand, signals, costs and feasible plans. Reads no file and knows no solver."""
