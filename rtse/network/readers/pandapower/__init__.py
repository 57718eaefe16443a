"""pandapower networks. Its own converter works out the branches; buses and elements go by their indices."""
