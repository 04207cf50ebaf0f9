// Probe is the static program of the test images. It does what busybox cannot.
// An action is chosen by the name that the program is run under, or by its first
// argument:
//
//	alloc MIB           touch that much memory, say so, and wait
//	euid                print the effective user
//	ipcs                list System V shared memory
//	lines COUNT BYTES   print numbered lines of that length, newline included
//	nginx [ADDRESS]     serve as nginx's master process appears to
//	pause               reap children until SIGTERM
//	pgrep NAME          print the processes of that name
//	serve ADDRESS TEXT  answer each HTTP request with the text
//	syscall NR [ARG...] make a system call, and print its error's name or OK
package main

import (
	"bufio"
	"bytes"
	"fmt"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const nginxTitle = "nginx: master process"

var actions = map[string]struct {
	needs int
	run   func(args []string) error
}{
	"alloc":    {1, alloc},
	"euid":     {0, euid},
	"ipcs":     {0, ipcs},
	"lines":    {2, lines},
	"nginx":    {0, nginx},
	nginxTitle: {0, nginxMaster},
	"pause":    {0, pause},
	"pgrep":    {1, pgrep},
	"serve":    {2, serve},
	"syscall":  {1, rawSyscall},
}

func main() {
	args := os.Args
	if filepath.Base(args[0]) == "probe" && len(args) > 1 {
		args = args[1:]
	}
	action, known := actions[filepath.Base(args[0])]
	if !known || len(args) <= action.needs {
		fatal(fmt.Errorf("%q is not an action with its arguments", args))
	}
	if err := action.run(args[1:]); err != nil {
		fatal(err)
	}
}

func fatal(err error) {
	fmt.Fprintln(os.Stderr, "probe:", err)
	os.Exit(1)
}

func number(text string) int {
	n, err := strconv.ParseInt(text, 0, 0)
	if err != nil {
		fatal(err)
	}
	return int(n)
}

func alloc(args []string) error {
	_, err := unix.Mmap(-1, 0, number(args[0])<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	fmt.Println("allocated")
	return pause(nil)
}

func euid([]string) error {
	_, err := fmt.Println("Effective uid:", os.Geteuid())
	return err
}

func ipcs([]string) error {
	table, err := os.ReadFile("/proc/sysvipc/shm")
	fmt.Print(string(table))
	return err
}

func lines(args []string) error {
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
	line := append(bytes.Repeat([]byte{'.'}, number(args[1])-1), '\n')
	for i := range int64(number(args[0])) {
		strconv.AppendInt(line[:0], i, 10) // overwrites the start of the line
		_, _ = out.Write(line)             // Flush reports the error
	}
	return out.Flush()
}

func nginx(args []string) error {
	return syscall.Exec("/bin/nginx", append([]string{nginxTitle}, args...), os.Environ())
}

func nginxMaster(args []string) error {
	if err := os.WriteFile("/var/run/nginx.pid", fmt.Appendln(nil, os.Getpid()), 0o644); err != nil {
		return err
	}
	return serve([]string{append(args, ":80")[0], "nginx"})
}

func pause([]string) error {
	signal.Ignore(syscall.SIGCHLD) // the kernel then reaps
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT)
	<-stop
	return nil
}

func pgrep(args []string) error {
	files, _ := filepath.Glob("/proc/[0-9]*/comm") // the pattern is well formed
	found := false
	for _, file := range files {
		if name, _ := os.ReadFile(file); strings.Contains(string(name), args[0]) {
			fmt.Println(filepath.Base(filepath.Dir(file)))
			found = true
		}
	}
	if !found {
		os.Exit(1) // in silence, as pgrep does
	}
	return nil
}

// serve speaks just enough HTTP: net/http would double the size of each image.
func serve(args []string) error {
	listener, err := net.Listen("tcp", args[0])
	if err != nil {
		return err
	}
	fmt.Println("serving", args[1], "on", args[0])
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				fatal(err)
			}
			go answer(conn, args[1])
		}
	}()
	return pause(nil)
}

func answer(conn net.Conn, text string) {
	defer conn.Close()
	for header := bufio.NewScanner(conn); header.Scan() && header.Text() != ""; {
	}
	// A client that has gone needs no answer.
	_, _ = fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", len(text), text)
}

func rawSyscall(args []string) error {
	var n [7]uintptr
	for i, arg := range args[:min(len(args), len(n))] {
		n[i] = uintptr(number(arg))
	}
	result := "OK"
	if _, _, errno := unix.Syscall6(n[0], n[1], n[2], n[3], n[4], n[5], n[6]); errno != 0 {
		result = unix.ErrnoName(errno)
	}
	_, err := fmt.Println(result)
	return err
}
