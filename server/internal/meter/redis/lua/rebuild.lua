-- This script makes checkpoints or sets bases, and mirrors Rebuild in state/period.go.
local PERIOD, FOR_CHECKPOINT, NEW_BASE, NEW_VERSION = 6, 7, 8, 9
local position = 1
workspace.instant = workspace.instant + (job.checkpoints and 1 or 0)
while position <= #scopeBytes do
  local scope
  scope, position = readScope(position)
  local record, period = scope[RECORD], scope[SHAPE].periods[scope[PERIOD]]
  local at, followed = period.at, openPeriod(scope, period)
  if job.checkpoints and not followed then
    beginPeriod(record, at, workspace.instant, scope[period.revision])
    workspace.leastVersion = max(workspace.leastVersion, scope[period.revision])
  elseif not job.checkpoints and followed and record[at + CHECKPOINT] == scope[FOR_CHECKPOINT] and scope[NEW_VERSION] > record[at + VERSION] then
    record[at + USED] = min(MAX_AMOUNT, record[at + USED] - record[at + BASE] + scope[NEW_BASE])
    record[at + BASE], record[at + VERSION] = scope[NEW_BASE], scope[NEW_VERSION]
  end
  store(scope)
end
return finish('done')
