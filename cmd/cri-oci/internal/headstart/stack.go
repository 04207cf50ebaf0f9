package headstart

// Each doubling of a stack looks up all its frames in tables that have not been paged in yet.
// Now it has next to none.
func init() { growStack(nil) }

// growStack has a frame as large as the main goroutine will need. With no use it touches none of it.
//
//go:noinline
func growStack(use func([48 << 10]byte)) {
	if use != nil {
		use([48 << 10]byte{})
	}
}
