package bundle

import (
	"bytes"
	"strconv"
)

// tidy turns two habits of the drafts' examples into JSON: a comma before a closing bracket,
// and octal numbers such as 0666. Valid JSON passes unchanged, and every line keeps its number.
func tidy(text []byte) []byte {
	tidied := make([]byte, 0, len(text))
	for i := 0; i < len(text); {
		token := text[i : i+tokenLength(text[i:])]
		i += len(token)
		if token[0] == ',' {
			if rest := bytes.TrimLeft(text[i:], " \t\r\n"); len(rest) > 0 && (rest[0] == '}' || rest[0] == ']') {
				continue
			}
		}
		if token[0] == '0' {
			if number, err := strconv.ParseUint(string(token), 8, 32); err == nil {
				token = strconv.AppendUint(nil, number, 10)
			}
		}
		tidied = append(tidied, token...)
	}
	return tidied
}

// tokenLength returns the length of the string or number that text begins with, or else 1.
func tokenLength(text []byte) int {
	if text[0] != '"' {
		return max(1, len(text)-len(bytes.TrimLeft(text, "0123456789+-.eE")))
	}
	for n := 1; n < len(text); n++ {
		switch text[n] {
		case '\\':
			n++
		case '"':
			return n + 1
		}
	}
	return len(text)
}
