package weir

// QueuedAdmits lets tests wait until calls have gathered.
func (c *Client) QueuedAdmits() int {
	c.admits.mu.Lock()
	defer c.admits.mu.Unlock()
	return len(c.admits.queue)
}
