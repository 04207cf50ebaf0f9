package config

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// A problem is what is wrong with one key, which is written with dots.
type problem struct{ key, text string }

func (p *problem) Error() string { return p.key + " " + p.text }

func problemf(key, format string, args ...any) error {
	return &problem{key, fmt.Sprintf(format, args...)}
}

// decode lays the TOML document over c. The library parses it; the values are assigned here,
// because its errors speak of Go's types, and it takes a key in any case.
func (c *Config) decode(text []byte) error {
	var document map[string]any
	if err := toml.Unmarshal(text, &document); err != nil {
		return err
	}
	// A newer format may have keys that are unknown here, which are then not the thing to report.
	if version, ok := document["version"].(int64); ok && version != formatVersion {
		return problemf("version", "is %d, and this build reads version %d of cri-oci's format", version, formatVersion)
	}
	return assign(reflect.ValueOf(c).Elem(), "", document)
}

func assign(target reflect.Value, key string, value any) error {
	if parser, ok := reflect.TypeAssert[encoding.TextUnmarshaler](target.Addr()); ok {
		err := parser.UnmarshalText(fmt.Append(nil, value))
		if subnet, ok := parser.(*netip.Prefix); ok && !subnet.IsValid() {
			err = errors.New("not a subnet such as '10.87.0.0/16'")
		}
		if err != nil {
			return problemf(key, "is %s, %v", describe(value), err)
		}
		return nil
	}
	switch given, kind := reflect.ValueOf(value), target.Kind(); {
	case given.Kind() == reflect.Map && (kind == reflect.Struct || kind == reflect.Map):
		return assignTable(target, key, value.(map[string]any))
	case given.Kind() == reflect.Slice && kind == reflect.Slice:
		target.Set(reflect.MakeSlice(target.Type(), given.Len(), given.Len()))
		for i, element := range value.([]any) {
			if err := assign(target.Index(i), key, element); err != nil {
				return err
			}
		}
		return nil
	case given.Kind() == kind && kind != reflect.Struct, given.CanInt() && (target.CanInt() || target.CanFloat()):
		target.Set(given.Convert(target.Type()))
		return nil
	}
	wanted := map[reflect.Kind]string{
		reflect.String: "text in quotes", reflect.Bool: "true or false", reflect.Int: "a whole number", reflect.Float64: "a number",
		reflect.Slice: "a list in brackets", reflect.Struct: "a table", reflect.Map: "a table",
	}
	return problemf(key, "is %s, not %s", describe(value), wanted[target.Kind()])
}

func assignTable(target reflect.Value, table string, entries map[string]any) error {
	if target.Kind() == reflect.Map && target.IsNil() {
		target.Set(reflect.MakeMap(target.Type()))
	}
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		key := join(table, name)
		if target.Kind() == reflect.Map {
			element := reflect.New(target.Type().Elem()).Elem()
			if err := assign(element, key, entries[name]); err != nil {
				return err
			}
			target.SetMapIndex(reflect.ValueOf(name), element)
			continue
		}
		known := keysOf(target.Type())
		i := slices.Index(known, name)
		if i < 0 {
			return problemf(key, "is not a setting; here there are %s", strings.Join(known, ", "))
		}
		if err := assign(target.Field(i), key, entries[name]); err != nil {
			return err
		}
	}
	return nil
}

// keysOf returns the key of each field of a table's struct.
func keysOf(table reflect.Type) []string {
	var keys []string
	for field := range table.Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		keys = append(keys, key)
	}
	return keys
}

func join(table, name string) string {
	if table == "" {
		return name
	}
	return table + "." + name
}

func describe(value any) string {
	switch value := value.(type) {
	case string:
		return fmt.Sprintf("%.80q", value)
	case []any:
		return "a list"
	case map[string]any:
		return "a table"
	}
	return fmt.Sprint(value)
}

// explain words a syntax error. The library would show one byte of a no-break space or a curly
// quote, which come with text that is copied from a web page and look right in an editor.
func explain(syntax *toml.DecodeError, text []byte) (line int, cause string) {
	line, column := syntax.Position()
	if lines := bytes.Split(text, []byte("\n")); line >= 1 && line <= len(lines) && column >= 1 && column <= len(lines[line-1]) {
		switch r, _ := utf8.DecodeRune(lines[line-1][column-1:]); {
		case r == utf8.RuneError:
			return line, "the text is not UTF-8: save it as that"
		case r >= utf8.RuneSelf:
			return line, fmt.Sprintf("column %d has %q (%U), where only plain spaces, quotes and letters may stand", column, r, r)
		}
	}
	return line, strings.TrimPrefix(syntax.Error(), "toml: ")
}

// lineOf returns the line on which the document first mentions key, or else the nearest table
// around it, as for a key inside braces. It returns 0 if it mentions neither.
func lineOf(text []byte, key string) (line int) {
	var parser unstable.Parser
	var table, nearest string
	for parser.Reset(text); parser.NextExpression(); {
		expression := parser.Expression()
		path := table
		if expression.Kind != unstable.KeyValue {
			path = ""
		}
		for parts := expression.Key(); parts.Next(); {
			path = join(path, string(parts.Node().Data))
			if len(path) > len(nearest) && strings.HasPrefix(key+".", path+".") {
				nearest, line = path, parser.Shape(parts.Node().Raw).Start.Line
			}
		}
		if expression.Kind != unstable.KeyValue {
			table = path
		}
	}
	return line
}
