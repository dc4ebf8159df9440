-- This script does all but admit: it runs commands, frees slots, and corrects or rebuilds scopes, if some
-- fields hold what Go expects. It mirrors state/settle.go, state/grow.go and state/period.go.
local function refund(scope, window, run, admitted, a, b, reservedA, reservedB)
  local span, totalA, totalB, sinceA, sinceB = window.span, run[TOTAL_A], run[TOTAL_B], nil, nil
  run[TOTAL_A], run[TOTAL_B], run[LOGGED_A], run[LOGGED_B], run[LOG], sinceA, sinceB =
    takeBack(span, totalA, totalB, run[LOGGED_A], run[LOGGED_B], run[LAST], run[LOG], admitted, a, b)
  a, b = totalA - run[TOTAL_A], totalB - run[TOTAL_B]
  chargeWindow(scope, window, 0, 0, a + b > 0)
  for _, gauge in ipairs(a + b > 0 and window.gauges or {}) do
    local level, amount = scope.runs[gauge.label], gauge.lane == 0 and a or b
    local others = gauge.fixed and 0 or max(0, gauge.lane == 0 and sinceA - reservedA or sinceB - reservedB)
    if not gauge.fixed or admitted >= now - now % span then
      level[LEVEL] = max(level[LEVEL] - amount * gauge.scale, min(level[LEVEL], others * span))
    end
  end
end

-- correct applies the correction at a position, which is for one request or for several that were
-- admitted in one slice. It returns where the correction ends, or nothing if Go must look again.
local function correct(scope, position)
  local instant, summed, several, position = unpackBytes('<ddB', scopeBytes, position)
  local admitted = floor(instant / 1000)
  for _, window in ipairs(scope.shape.windows) do
    local run, refundA, refundB, excessA, excessB, reservedA, reservedB = scope.runs[window.label]
    refundA, refundB, excessA, excessB, reservedA, reservedB, position = unpackBytes('<dddddd', scopeBytes, position)
    if refundA + refundB > 0 and admitted >= run[BORN] then
      refund(scope, window, run, admitted, refundA, refundB, reservedA, reservedB)
    elseif refundA + refundB > 0 and several == 1 and admitted + 1000 > run[BORN] then
      return
    end
    chargeWindow(scope, window, excessA, excessB)
  end
  for _, period in ipairs(scope.shape.periods) do
    local run, used, open, most = scope.runs[period.label]
    used, open, most, position = unpackBytes('<ddd', scopeBytes, position)
    local counts = follows(scope, run, period) and admitted >= period.starts and now < period.ends
    if most > 0 and not (scope.based and counts and run[USED] + used < most) then
      return
    elseif counts and instant >= run[CHECKPOINT] then
      chargePeriod(run, used, open)
    elseif counts and summed < run[CHECKPOINT] then
      return
    end
  end
  return position
end

local function rebuild(scope, position)
  local number, checkpoint, base, version, after = unpackBytes('<dddd', scopeBytes, position)
  local period = scope.shape.periods[number]
  local run = scope.runs[period.label]
  if job.checkpoints and not follows(scope, run, period) then
    beginPeriod(run, workspace.instant, scope.given[period.revision])
    workspace.leastVersion, scope.based = max(workspace.leastVersion, run[REVISION]), false
  elseif not job.checkpoints and follows(scope, run, period) and run[CHECKPOINT] == checkpoint
    and (version > run[VERSION] or version == run[VERSION] and base > run[BASE]) then
    run[USED], run[BASE], run[VERSION] = min(MAX_AMOUNT, run[USED] - run[BASE] + base), base, version
  end
  return after
end

local position, expected = 1, true
while expected and position <= #requestBytes do
  local field, first, last, value, after = unpackBytes('<I2I2i2I4c0', requestBytes, position)
  position, expected = after, sub(stored[field] or '', first, last) == value
end

-- This goes on when something is not as expected, so that the reply has the runs that Go needs.
position, workspace.instant = 1, workspace.instant + (job.checkpoints and 1 or 0)
while position <= #scopeBytes do
  local field, after = charge(position)
  if not changed[field] then
    local scope = open(position, after)
    local at = scope.given[#scope.given]
    while expected and at < after - 9 do
      at = (job.rebuilds and rebuild or correct)(scope, at)
      expected = at ~= nil
    end
    scope.slots = max(0, scope.slots + scope.slotChange)
    changed[field] = newHead(scope)
    close(scope)
  end
  position = after
end
if not expected then
  return finish('undone')
end

for i, command in ipairs(job.commands) do
  results[i] = call(unpack(command))
end
workspace.importing = not job.imported and workspace.importing or nil
return finish('done')
