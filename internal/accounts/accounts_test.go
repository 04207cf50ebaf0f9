package accounts

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

var sample = Accounts{
	passwd: `# comment
root:x:0:0:root:/root:/bin/sh
+::::::

web:x:33:34:Web:/srv:/bin/false
twin:x:33:35::/twin:
short:x:40:41
1000:x:50:51::/digits:
huge:x:4294967296:0::/:
nogid:x:60:::/:`,
	group: "root:x:0:\r\nstaff:x:50:other, web\r\nweb:x:34:\r\nagain:x:50:web\r\nwebby:x:51:webmaster\r\nbad:x:-1:web\r\naudio:x:29:web",
}

func TestUsersAreResolved(t *testing.T) {
	web := User{UID: 33, GID: 34, Groups: []uint32{29, 50}, Name: "web", Home: "/srv"}
	inGroup := func(u User, gid uint32) User { u.GID = gid; return u }
	for spec, want := range map[string]User{
		"":          {Name: "root", Home: "/root"},
		":staff":    {GID: 50, Name: "root", Home: "/root"},
		"web":       web,
		"33":        web,
		"web:":      web,
		"web:staff": inGroup(web, 50),
		"33:7":      inGroup(web, 7),
		"twin":      {UID: 33, GID: 35, Name: "twin", Home: "/twin"},
		"short":     {UID: 40, GID: 41, Name: "short"},
		"1000":      {UID: 1000}, // a number is never a name
		"9:staff":   {UID: 9, GID: 50},
	} {
		if got, err := sample.Lookup(spec); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v and %v, want %+v", spec, got, err, want)
		}
	}
	if got, err := new(Accounts).Lookup("root:root"); err != nil || !reflect.DeepEqual(got, User{}) {
		t.Errorf("with no files, root is %+v and %v", got, err)
	}
}

func TestABadUserNeverBecomesRoot(t *testing.T) {
	for spec, words := range map[string]string{
		"nobody": `user "nobody" is not in`, "web:none": `group "none" is not in`, "+": "is not in", "web:staff:x": "is not in",
		"4294967296": "outside 0 to 2147483647", "-1": "outside", "1:99999999999999999999": "outside", "web:bad": "outside",
		"huge": "bad ID", "nogid": "bad ID",
	} {
		if got, err := sample.Lookup(spec); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%q gives %+v and %v, want %q", spec, got, err, words)
		}
	}
}

func TestEveryUserOfARandomFileIsFound(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var a Accounts
	var users []User
	for i := range 200 {
		u := User{UID: uint32(i)<<20 | r.Uint32N(1<<20), GID: r.Uint32N(math.MaxInt32), Name: fmt.Sprint("u", i), Home: "/h"}
		junk := []string{"", "\n", "# a:b:1:1\n", "half:x\n", "\xff\xfe\n"}[r.IntN(5)]
		a.passwd += fmt.Sprintf("%s%s:x:%d:%d:%s:/h:/bin/sh%s", junk, u.Name, u.UID, u.GID, strings.Repeat("g", r.IntN(2)*70000), []string{"\n", "\r\n"}[r.IntN(2)])
		users = append(users, u)
	}
	for _, want := range users {
		if got, err := a.Lookup([]string{want.Name, fmt.Sprint(want.UID)}[r.IntN(2)]); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v and %v, want %+v", got, err, want)
		}
	}
}

// Whoever a container runs as was named by number, or has that number in the image's files.
func FuzzAccounts(f *testing.F) {
	f.Add(sample.passwd, sample.group, "web:staff")
	f.Add("a:x:4294967296:1\nb:x:7:\nc:x:08:9", "g:x:-1:c\nh:x:3:a, c", "c")
	f.Add("a:x:1:2", "g:x:3:a", "1:4")
	f.Fuzz(func(t *testing.T, passwd, group, spec string) {
		u, err := (&Accounts{passwd, group}).Lookup(spec)
		if err != nil {
			if !errors.Is(err, errkind.Invalid) {
				t.Errorf("%v does not blame the input", err)
			}
			return
		}
		userName, groupName, _ := strings.Cut(spec, ":")
		if !stands(passwd, userName, u.UID) || groupName != "" && !stands(group, groupName, u.GID) {
			t.Errorf("%q is taken for %+v", spec, u)
		}
		if slices.Max(append(u.Groups, u.UID, u.GID)) > math.MaxInt32 {
			t.Errorf("%+v is out of range", u)
		}
	})
}

// stands reports whether name can mean id, given an account file.
func stands(file, name string, id uint32) bool {
	spells := func(number string) bool {
		n, err := strconv.ParseUint(number, 10, 64)
		return err == nil && n == uint64(id)
	}
	for line := range strings.Lines(file) {
		if fields := strings.Split(strings.TrimSpace(line), ":"); len(fields) > 2 && fields[0] == name && spells(fields[2]) {
			return true
		}
	}
	return spells(name) || id == 0 && (name == "" || name == "root")
}
