// Oracle has libseccomp compile the profile on standard input, and writes the
// BPF program to standard output. The input is a list of words:
//
//	DEFAULT-ACTION  N ARCH...  { NAME ACTION N { INDEX OPERATOR VALUE VALUE-TWO } }
//
// With the argument "numbers" it reads pairs of ARCH NAME instead, and prints
// the number of each call, which is negative if libseccomp has none.
#include <inttypes.h>
#include <seccomp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static char word[64];

static int next(void) { return scanf("%63s", word) == 1; }

static uint64_t number(void)
{
	if (!next())
		exit(2);
	return strtoull(word, NULL, 10);
}

static void check(int rc, const char *what)
{
	if (rc < 0) {
		fprintf(stderr, "%s: %s\n", what, strerror(-rc));
		exit(1);
	}
}

static enum scmp_compare operator(void)
{
	static const char *names[] = {
		[SCMP_CMP_NE] = "SCMP_CMP_NE", [SCMP_CMP_LT] = "SCMP_CMP_LT", [SCMP_CMP_LE] = "SCMP_CMP_LE",
		[SCMP_CMP_EQ] = "SCMP_CMP_EQ", [SCMP_CMP_GE] = "SCMP_CMP_GE", [SCMP_CMP_GT] = "SCMP_CMP_GT",
		[SCMP_CMP_MASKED_EQ] = "SCMP_CMP_MASKED_EQ",
	};
	next();
	for (int op = SCMP_CMP_NE; op <= SCMP_CMP_MASKED_EQ; op++)
		if (strcmp(word, names[op]) == 0)
			return op;
	exit(2);
}

static int numbers(void)
{
	while (next()) {
		uint32_t arch = seccomp_arch_resolve_name(word);
		next();
		printf("%d\n", seccomp_syscall_resolve_name_arch(arch, word));
	}
	return 0;
}

int main(int argc, char **argv)
{
	if (argc > 1 && strcmp(argv[1], "numbers") == 0)
		return numbers();

	uint32_t fallback = number();
	scmp_filter_ctx filter = seccomp_init(fallback);
	check(seccomp_arch_remove(filter, SCMP_ARCH_NATIVE), "remove the native architecture");
	for (int n = number(); n > 0 && next(); n--)
		check(seccomp_arch_add(filter, seccomp_arch_resolve_name(word)), word);

	while (next()) {
		char name[sizeof word];
		strcpy(name, word);
		uint32_t action = number();
		struct scmp_arg_cmp conditions[6];
		unsigned n = number();
		for (unsigned i = 0; i < n; i++) {
			conditions[i].arg = number();
			conditions[i].op = operator();
			conditions[i].datum_a = number();
			conditions[i].datum_b = number();
		}
		if (action != fallback)
			check(seccomp_rule_add_array(filter, action, seccomp_syscall_resolve_name(name), n, conditions), name);
	}
	check(seccomp_export_bpf(filter, 1), "export");
	return 0;
}
