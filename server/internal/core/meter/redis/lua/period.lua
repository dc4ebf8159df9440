-- This file mirrors state/period.go. These are the places in a period's run, which begins with its label.
local USED, TOUCHED, CHECKPOINT, REVISION, BASE, VERSION, OPEN = 2, 3, 4, 5, 6, 7, 8

local function follows(scope, run, period)
  local fromTheStart = run[CHECKPOINT] == 0 and scope.given[period.revision] == 0 and epoch < scope.given[period.since] * 1000
  return fromTheStart or run[CHECKPOINT] >= epoch and run[REVISION] >= scope.given[period.revision]
end

local function beginPeriod(run, checkpoint, revision)
  run[USED], run[TOUCHED], run[CHECKPOINT], run[REVISION], run[BASE], run[VERSION], run[OPEN] = 0, 0, checkpoint, revision, 0, NO_BASE, 0
end

local function inherit(scope, run, period, head)
  if head and head[CHECKPOINT] > 0 and follows(scope, head, period) then
    if not follows(scope, run, period) then
      beginPeriod(run, head[CHECKPOINT], head[REVISION])
    end
    run[VERSION] = run[CHECKPOINT] == head[CHECKPOINT] and min(head[VERSION], 0) or run[VERSION]
  end
end

local function chargePeriod(run, used, open)
  run[USED], run[OPEN], run[TOUCHED] = max(run[BASE], min(MAX_AMOUNT, run[USED] + used)), max(0, min(MAX_AMOUNT, run[OPEN] + open)), 1
end
