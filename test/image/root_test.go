package image_test

import (
	"archive/tar"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/treetest"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func owned(f images.File, id int) images.File {
	f.Uid, f.Gid = id, id
	return f
}

// owner returns a file's permissions and owner.
func owner(t *testing.T, path string) string {
	t.Helper()
	var st unix.Stat_t
	must(t, unix.Stat(path, &st))
	return fmt.Sprintf("%o %d:%d", st.Mode&0o7777, st.Uid, st.Gid)
}

func TestEachContainerWritesToItsOwnLayer(t *testing.T) {
	defer unix.Umask(unix.Umask(0o077))
	n := newNode(t, image.Options{})
	img := n.add("app", images.Shell(images.Dir("./", 0o700), file("etc/hosts", "image's"), file("a", "1")))
	mounts := read(t, "/proc/self/mountinfo")
	one, two := n.root("one", img, image.MountOptions{}), n.root("two", img, image.MountOptions{})
	equal(t, read(t, "/proc/self/mountinfo"), mounts)
	equal(t, treetest.Read(t, one).Names(), []string{"/a", "/dev", "/etc", "/etc/hostname", "/etc/hosts", "/etc/resolv.conf", "/proc", "/sys"})
	equal(t, []string{owner(t, one), owner(t, one+"/etc"), read(t, one+"/etc/hosts")}, []string{"755 0:0", "755 0:0", "image's"})

	write(t, one+"/a", "changed")
	equal(t, []string{read(t, two+"/a"), n.tree(img)["/a"].Data}, []string{"1", "1"})
	_, err := n.CreateRoot("one", img, image.MountOptions{})
	wantError(t, err, errkind.Exists, "has one already")
	for _, id := range []string{"", "..", "a/b", "a,b", strings.Repeat("a", 129)} {
		_, err := n.CreateRoot(id, img, image.MountOptions{})
		wantError(t, err, errkind.Invalid, "container ID")
	}
	must(t, errors.Join(n.RemoveRoot("one"), n.RemoveRoot("one"), n.RemoveRoot("..")))
	equal(t, read(t, n.root("one", img, image.MountOptions{})+"/a"), "1")
	n.waitStored(1, 1, 2)
}

func TestARemovedImageLastsAsLongAsItsContainers(t *testing.T) {
	n := newNode(t, image.Options{})
	source := layered(file("a", "1"))
	img, volume := n.add("app", source), n.add("volume", layered(file("v", "2")))
	root := n.root("c", img, image.MountOptions{})
	mount, err := n.MountImage("c", volume, "", image.MountOptions{})
	must(t, err)
	defer mount.Close()
	must(t, errors.Join(n.Remove(img.Tags[0]), n.Remove(volume.Tags[0])))
	_, err = n.CreateRoot("late", img, image.MountOptions{})
	wantError(t, err, errkind.NotFound, "not on this node")

	n.restart()
	equal(t, []any{len(n.List()), n.Roots()}, []any{0, []string{"c"}})
	must(t, n.Remove(n.add("app", source).ID.String()))
	equal(t, n.downloads(source.Layers[0].Blob), 1)
	equal(t, []string{read(t, root+"/a"), read(t, inroot.Path(mount)+"/v")}, []string{"1", "2"})
	must(t, n.RemoveRoot("c"))
	n.waitStored(0, 0, 0)
}

func TestImagesOfNoLayerAndOfTheMostLayersMount(t *testing.T) {
	n := newNode(t, image.Options{})
	empty := n.add("empty", images.Image{})
	equal(t, []int{len(n.tree(empty)), len(treetest.Read(t, n.root("empty", empty, image.MountOptions{})))}, []int{0, 7})

	files := make([]images.File, 256)
	for i := range files {
		files[i] = file(fmt.Sprint("d/", i), "")
	}
	img := n.add("deep", layered(files...))
	for id, opts := range map[string]image.MountOptions{"plain": {}, "mapped": {UserNS: userNamespace(t)}} {
		equal(t, len(treetest.Read(t, n.root(id, img, opts)+"/d")), 256)
	}
}

// userNamespace maps its IDs to the host's from 100000 on.
func userNamespace(t *testing.T) *os.File {
	mapping := []syscall.SysProcIDMap{{HostID: 100000, Size: 65536}}
	cmd := exec.Command("sleep", "60")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, UidMappings: mapping, GidMappings: mapping}
	must(t, cmd.Start())
	ns, err := os.Open(fmt.Sprintf("/proc/%d/ns/user", cmd.Process.Pid))
	must(t, errors.Join(err, cmd.Process.Kill()))
	_ = cmd.Wait()
	t.Cleanup(func() { _ = ns.Close() })
	return ns
}

func TestAUserNamespaceGetsTheImagesOwnersWithNoCopy(t *testing.T) {
	n := newNode(t, image.Options{})
	img := n.add("app", images.Shell(owned(images.Dir("data", 0o750), 33), owned(file("data/a", "1"), 34)))
	opts := image.MountOptions{UserNS: userNamespace(t)}
	mount, err := n.CreateRoot("c", img, opts)
	must(t, err)
	defer mount.Close()
	root := inroot.Path(mount)
	equal(t, []string{owner(t, root), owner(t, root+"/proc"), owner(t, root+"/data/a")}, []string{"755 100000:100000", "755 100000:100000", "644 100034:100034"})
	equal(t, treetest.Read(t, n.Dir()+"/roots/c/upper"), nil)

	write(t, root+"/data/a", "2")
	equal(t, []string{owner(t, root+"/data/a"), n.tree(img)["/data/a"].Data}, []string{"644 100034:100034", "1"})
	volume, err := n.CreateVolume("c", mount, "/data")
	must(t, err)
	equal(t, []string{owner(t, volume), owner(t, volume+"/a")}, []string{"750 100033:100033", "644 100034:100034"})

	part, err := n.MountImage("c", img, "data", opts)
	must(t, err)
	defer part.Close()
	equal(t, owner(t, inroot.Path(part)+"/a"), "644 100034:100034")
}

func TestAPartOfAnImageIsReadOnlyAndInsideIt(t *testing.T) {
	n := newNode(t, image.Options{})
	img := n.add("app", images.Shell(file("d/a", "1"), images.Symlink("absolute", "/d"), images.Symlink("up", "../../../d")))
	for subPath, name := range map[string]string{"": "/d/a", "d": "/a", "absolute": "/a", "up": "/a", "../d": "/a", "d/a": ""} {
		mount, err := n.MountImage("c", img, subPath, image.MountOptions{})
		must(t, err)
		equal(t, read(t, inroot.Path(mount)+name), "1")
		wantError(t, os.WriteFile(inroot.Path(mount)+name, nil, 0o600), unix.EROFS, "")
		must(t, mount.Close())
	}
	_, err := n.MountImage("c", img, "none", image.MountOptions{})
	wantError(t, err, errkind.NotFound, `the image has no "none"`)
}

func TestAVolumeStartsAsACopyAndGoesWithItsContainer(t *testing.T) {
	n := newNode(t, image.Options{})
	img := n.add("app", images.Shell(
		owned(images.Dir("var/db", 0o2770), 70), images.Regular("var/db/tool", 0o755, "x"), images.Link("var/db/same", "var/db/tool"),
		images.Symlink("var/db/out", "/etc"), images.Symlink("db", "/var/db"),
	).With(file("var/db/upper", "y")))
	mount, err := n.CreateRoot("c", img, image.MountOptions{})
	must(t, err)
	defer mount.Close()
	volume, err := n.CreateVolume("c", mount, "db")
	must(t, err)
	equal(t, owner(t, volume), "2770 70:70")
	equal(t, treetest.Read(t, volume), treetest.Read(t, inroot.Path(mount)+"/var/db"))

	fresh, err := n.CreateVolume("c", mount, "/not/there")
	must(t, err)
	equal(t, []any{owner(t, fresh), len(treetest.Read(t, fresh))}, []any{"755 0:0", 0})
	_, err = n.CreateVolume("c", mount, "/db/tool")
	wantError(t, err, errkind.Invalid, "not a folder")
	must(t, n.RemoveRoot("c"))
	n.waitStored(2, 1, 0)
}

func TestAWritableLayerIsMeasuredInTheBackground(t *testing.T) {
	n := newNode(t, image.Options{})
	root := n.root("c", n.add("app", layered(file("a", "1"))), image.MountOptions{})
	write(t, root+"/big", noise(1<<20))
	must(t, errors.Join(os.Link(root+"/big", root+"/same"), os.Symlink(n.Dir(), root+"/out")))
	n.restart() // which measures at once
	rig.Eventually(t, func() error {
		if u := n.RootUsage("c"); u.Bytes < 1<<20 || u.Bytes > 1<<20+100<<10 || u.Inodes < 2 || n.Usage().Bytes <= u.Bytes {
			return fmt.Errorf("the usage is %+v of %+v", u, n.Usage())
		}
		return nil
	})
}

func TestAQuotaIsRefusedWhereItCannotBeEnforced(t *testing.T) {
	_, err := image.Open(mountTmpfs(t, ""), image.Options{Quota: 1 << 30})
	wantError(t, err, errkind.Unsupported, "prjquota")
}

func TestAQuotaStopsOneContainerOnly(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `truncate -s 64M disk; mkdir mounted; mkfs.ext4 -q -I 256 -O quota,project disk`)
	if out, err := exec.Command("mount", "-o", "loop,prjquota", dir+"/disk", dir+"/mounted").CombinedOutput(); err != nil {
		t.Skipf("this kernel cannot mount ext4 with project quotas: %s", out)
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir+"/mounted", unix.MNT_DETACH)) })
	n := newNodeIn(t, dir+"/mounted/store", image.Options{Quota: 4 << 20})
	img := n.add("app", layered(file("a", noise(5<<20))))
	one := n.root("one", img, image.MountOptions{})
	wantError(t, os.WriteFile(one+"/big", make([]byte, 5<<20), 0o600), unix.EDQUOT, "")

	n.restart()
	write(t, n.root("two", img, image.MountOptions{})+"/big", noise(2<<20))
	equal(t, []int64{(n.RootUsage("one").Bytes + 1<<19) >> 20, n.RootUsage("two").Bytes >> 20}, []int64{4, 2})
	must(t, errors.Join(n.RemoveRoot("one"), n.RemoveRoot("two")))
	n.waitStored(1, 1, 0)
}

func TestUserFilesAreReadInsideTheImageAndWithinBounds(t *testing.T) {
	n := newNode(t, image.Options{})
	accounts, err := n.Accounts(n.add("app", layered(images.Symlink("etc", "/../conf"), file("conf/passwd", "\ufeffweb:x:7:8:Andr\u00e9:/srv:\r\n"))))
	must(t, err)
	user, err := accounts.Lookup("web")
	must(t, err)
	equal(t, user, image.User{UID: 7, GID: 8, Name: "web", Home: "/srv"})

	for words, f := range map[string]images.File{
		"/etc/passwd is not a regular file":          {Header: tar.Header{Typeflag: tar.TypeFifo, Name: "etc/passwd"}},
		"/etc/group is not a regular file":           images.Dir("etc/group", 0o755),
		"is larger than the limit of 10485760 bytes": file("etc/passwd", strings.Repeat("\n", 10<<20+1)),
		"too many levels of symbolic links":          images.Symlink("etc/passwd", "passwd"),
	} {
		_, err := n.Accounts(n.add("app", layered(f)))
		wantError(t, err, errkind.Invalid, words)
	}
}
