{{- define "weir.selector" -}}
app.kubernetes.io/name: weir
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Each object has the release's name, with "-weir" after it unless the name already says so. */}}
{{- define "weir.metadata" -}}
name: {{ contains "weir" .Release.Name | ternary .Release.Name (print .Release.Name "-weir") | quote }}
labels:
  {{- include "weir.selector" . | nindent 2 }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}
