package web

import (
	"encoding/json"
	"net/http"

	"aqmd/internal/daemon/control"
)

// addAPI serves the JSON that the commands of the same names print.
func (s *site) addAPI(routes *http.ServeMux) {
	for command, timeField := range map[control.Command]string{
		control.Status: "", control.Flows: "", control.Device: "", control.Why: "at", control.Events: "since", control.Devices: "since",
	} {
		routes.Handle("GET /api/"+string(command), s.forPrograms(func(r *http.Request) (control.Request, error) {
			at, err := s.spanOf(r, timeField)
			return control.Request{Command: command, At: at, Device: r.FormValue("device")}, err
		}))
	}
	routes.Handle("POST /api/device", s.forPrograms(changeOf))
}

func (s *site) forPrograms(read func(*http.Request) (control.Request, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !s.isOwnName(r) {
			sendError(w, http.StatusForbidden, foreignName)
			return
		}
		if !s.hasToken(r) && !s.isLoggedIn(r) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			sendError(w, http.StatusUnauthorized, `this needs the login, or the header "Authorization: Bearer" with what "aqmd token" prints`)
			return
		}
		request, err := read(r)
		var body []byte
		if err == nil {
			body, err = s.answerInJSON(request)
		}
		if err != nil {
			sendError(w, http.StatusBadRequest, err.Error())
			return
		}
		send(w, http.StatusOK, "application/json", body)
	})
}

func (s *site) answerInJSON(request control.Request) ([]byte, error) {
	response, err := s.source.Answer(request)
	if err != nil {
		return nil, err
	}
	return response.JSON(request.Command)
}

func sendError(w http.ResponseWriter, code int, text string) {
	body, _ := json.Marshal(map[string]string{"error": text}) // strings always can be
	send(w, code, "application/json", append(body, '\n'))
}
