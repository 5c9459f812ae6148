package heap

// adviseHugePages does nothing, since macOS takes no such advice.
func adviseHugePages([]byte) {}
