package image

import "github.com/cri-oci/cri-oci/internal/accounts"

// Accounts are an image's /etc/passwd and /etc/group. Their Lookup method gives a [User].
type Accounts = accounts.Accounts

// User is whom a process runs as.
type User = accounts.User

// Accounts reads img's user files, once.
func (s *Store) Accounts(img *Image) (*Accounts, error) {
	e, err := s.use(img.ID)
	if err != nil {
		return nil, err
	}
	defer s.release(e)
	if a := e.accounts.Load(); a != nil {
		return a, nil
	}
	root, err := s.mountReadOnly(e, "", MountOptions{})
	if err != nil {
		return nil, err
	}
	defer root.Close()
	a, err := accounts.Read(root)
	if err != nil {
		return nil, err
	}
	e.accounts.Store(a)
	return a, nil
}
