{{- $scheme := empty .Values.tlsSecret | ternary "HTTP" "HTTPS" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "weir.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    # When the stored format changes, old replicas stop admitting once a new one runs. So all the new ones start together.
    rollingUpdate: {maxSurge: 100%, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- include "weir.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "weir.selector" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      # After the drain, calls in progress get 25 s to finish.
      terminationGracePeriodSeconds: {{ add .Values.drainSeconds 30 }}
      automountServiceAccountToken: false
      # Links would add variables that begin with WEIR_, as Weir's own settings do.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "weir.selector" . | nindent 14 }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{ toJson . }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{ toJson . }}
      {{- end }}
      containers:
        - name: weir
          image: {{ print .Values.image.repository ":" .Values.image.tag | quote }}
          args:
            - serve
            - --drain-delay={{ .Values.drainSeconds }}s
            {{- range .Values.args }}
            - {{ quote . }}
            {{- end }}
          envFrom:
            - secretRef: {name: {{ quote .Values.existingSecret }}}
          env:
            # These are named so that a pod does not start without them. With no stores it would keep data of its own.
            {{- range list "WEIR_ADMIN_TOKEN" "WEIR_POSTGRES" "WEIR_REDIS" }}
            - name: {{ . }}
              valueFrom:
                secretKeyRef: {name: {{ quote $.Values.existingSecret }}, key: {{ . }}}
            {{- end }}
            {{- if .Values.tlsSecret }}
            - {name: WEIR_TLS_CERT, value: /etc/weir-tls/tls.crt}
            - {name: WEIR_TLS_KEY, value: /etc/weir-tls/tls.key}
            {{- end }}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: api, containerPort: 8080}
          # A replica answers only after it has migrated the schema and read the configuration. This allows ten minutes.
          startupProbe:
            httpGet: {path: /healthz, port: api, scheme: {{ $scheme }}}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: api, scheme: {{ $scheme }}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: api, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          {{- with .Values.resources }}
          resources: {{ toJson . }}
          {{- end }}
          {{- if or .Values.tlsSecret .Values.volumeMounts }}
          volumeMounts:
            {{- if .Values.tlsSecret }}
            - {name: weir-tls, mountPath: /etc/weir-tls, readOnly: true}
            {{- end }}
            {{- range .Values.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
          {{- end }}
      {{- if or .Values.tlsSecret .Values.volumes }}
      volumes:
        {{- with .Values.tlsSecret }}
        - {name: weir-tls, secret: {secretName: {{ quote . }}}}
        {{- end }}
        {{- range .Values.volumes }}
        - {{ toJson . }}
        {{- end }}
      {{- end }}
