package registry

import "strings"

// parseChallenges returns the parameters of each scheme in WWW-Authenticate headers
// (RFC 9110, section 11.6.1). Schemes and names are in lower case.
func parseChallenges(headers []string) map[string]map[string]string {
	challenges := map[string]map[string]string{}
	for _, rest := range headers {
		params := map[string]string{}
		for rest = strings.TrimLeft(rest, ", \t"); rest != ""; rest = strings.TrimLeft(rest, ", \t") {
			var word string
			word, rest = cutAny(rest, "=, \t")
			value, isParam := strings.CutPrefix(strings.TrimLeft(rest, " \t"), "=")
			if isParam {
				params[strings.ToLower(word)], rest = cutValue(strings.TrimLeft(value, " \t"))
			} else {
				params = map[string]string{}
				challenges[strings.ToLower(word)] = params
			}
		}
	}
	return challenges
}

func cutAny(s, separators string) (before, from string) {
	if i := strings.IndexAny(s, separators); i >= 0 {
		return s[:i], s[i:]
	}
	return s, ""
}

// cutValue takes a token or a quoted string from the start of s.
func cutValue(s string) (value, rest string) {
	if !strings.HasPrefix(s, `"`) {
		return cutAny(s, ", \t")
	}
	var b strings.Builder
	for i := 1; i < len(s); i++ {
		if s[i] == '"' {
			return b.String(), s[i+1:]
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		b.WriteByte(s[i])
	}
	return b.String(), ""
}
