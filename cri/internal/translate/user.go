package translate

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/idmap"
)

const maxID = math.MaxInt32 // Kubernetes' limit on user and group IDs

func (c *container) setUser() error {
	found, err := c.findUser()
	if err != nil {
		return err
	}
	// A process that lacks its primary group here can shed it through a set-group-ID program,
	// and so pass a permission that denies the group (CVE-2022-2989).
	groups := []uint32{found.GID}
	if c.security.GetSupplementalGroupsPolicy() == runtimeapi.SupplementalGroupsPolicy_Merge {
		groups = append(groups, found.Groups...)
	}
	for _, group := range c.security.GetSupplementalGroups() {
		if err := checkID("supplemental group", group); err != nil {
			return err
		}
		groups = append(groups, uint32(group))
	}
	slices.Sort(groups)

	user := &c.spec.Process.User
	user.UID, user.GID, user.AdditionalGids, c.home = found.UID, found.GID, slices.Compact(groups), found.Home
	return c.checkUserIsMapped()
}

func (c *container) findUser() (image.User, error) {
	name, err := c.userName()
	if err != nil {
		return image.User{}, err
	}
	accounts, err := c.images.Accounts(c.image)
	if err != nil {
		return image.User{}, err
	}
	return accounts.Lookup(name)
}

// userName gives the user in the form of an image's configuration, such as "www:100".
func (c *container) userName() (string, error) {
	name, uid, gid := c.security.GetRunAsUsername(), c.security.GetRunAsUser(), c.security.GetRunAsGroup()
	if err := cmp.Or(checkID("run_as_user", uid.GetValue()), checkID("run_as_group", gid.GetValue())); err != nil {
		return "", err
	}
	switch {
	case name != "" && uid != nil:
		return "", errkind.Invalid.Errorf("run_as_user and run_as_username exclude each other")
	case strings.Contains(name, ":"):
		return "", errkind.Invalid.Errorf("run_as_username %q is not a name", name)
	case uid != nil:
		name = strconv.FormatInt(uid.GetValue(), 10)
	case name == "" && gid != nil:
		return "", errkind.Invalid.Errorf("run_as_group needs run_as_user or run_as_username")
	case name == "":
		return c.image.Spec.Config.User, nil
	}
	if gid != nil {
		name += ":" + strconv.FormatInt(gid.GetValue(), 10)
	}
	return name, nil
}

func checkID(field string, id int64) error {
	if id < 0 || id > maxID {
		return errkind.Invalid.Errorf("%s %d is outside 0 to %d", field, id, maxID)
	}
	return nil
}

func (c *container) checkUserIsMapped() error {
	if !c.inUserNamespace() {
		return nil
	}
	user := c.spec.Process.User
	if !idmap.Maps(c.pod.UIDMappings, user.UID) {
		return errkind.Invalid.Errorf("user %d is not mapped in the pod's user namespace", user.UID)
	}
	for _, group := range user.AdditionalGids {
		if !idmap.Maps(c.pod.GIDMappings, group) {
			return errkind.Invalid.Errorf("group %d is not mapped in the pod's user namespace", group)
		}
	}
	return nil
}
