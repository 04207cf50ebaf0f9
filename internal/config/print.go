package config

import (
	"bytes"
	"reflect"

	"github.com/pelletier/go-toml/v2"
)

// Text returns the configuration as a file that has every key, each under its comment.
func (c *Config) Text() ([]byte, error) {
	packed, err := toml.Marshal(c)
	if err != nil {
		return nil, err
	}
	var text []byte
	afterKey := false
	for line := range bytes.Lines(packed) {
		if line[0] == '#' && afterKey {
			text = append(text, '\n')
		}
		afterKey = line[0] != '#' && line[0] != '[' && line[0] != '\n'
		text = append(text, line...)
	}
	return text, nil
}

// Reloaded returns what is in force when a daemon that runs with c is told to use next, and the
// keys of next that take a restart.
func (c *Config) Reloaded(next *Config) (inForce *Config, needRestart []string) {
	inForce = new(*c)
	inForce.Verbosity, inForce.Runtime, inForce.Image = next.Verbosity, next.Runtime, next.Image
	inForce.Image.ImportDir = c.Image.ImportDir // only a start reads it
	return inForce, differences("", reflect.ValueOf(*inForce), reflect.ValueOf(*next))
}

func differences(key string, a, b reflect.Value) (keys []string) {
	if a.Kind() == reflect.Struct && keysOf(a.Type())[0] != "" {
		for i, name := range keysOf(a.Type()) {
			keys = append(keys, differences(join(key, name), a.Field(i), b.Field(i))...)
		}
		return keys
	}
	bothEmpty := a.Kind() == reflect.Slice && a.Len()+b.Len() == 0
	if bothEmpty || reflect.DeepEqual(a.Interface(), b.Interface()) {
		return nil
	}
	return []string{key}
}
